"""OpenDSS scripts, run by OpenDSSDirect.py in a process and a folder of their own.

The engine changes the working directory, writes reports into it, and can crash on a bad script. A user's own
OpenDSS session in this process is left alone too.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from lemfast._errors import InputError
from lemfast._readers.feeders.network import MAX_FEEDER_BYTES, Network
from lemfast._readers.text import check_file

_TIME_LIMIT_S = 600
_ANSWER = "network.pickle"


def read_opendss(path: Path, encoding: str | None) -> Network:
    check_file(path, MAX_FEEDER_BYTES)
    if find_spec("opendssdirect") is None:
        raise InputError(f"{path} needs OpenDSS. Run: pip install 'lemfast[opendss]'")
    command = [sys.executable, "-P", "-m", __name__, str(path.absolute()), encoding or ""]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    }
    with tempfile.TemporaryDirectory(prefix="lemfast-") as folder:
        try:
            child = subprocess.run(
                command, cwd=folder, env=environment, input=b"", capture_output=True, timeout=_TIME_LIMIT_S
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{path}: OpenDSS did not finish in {_TIME_LIMIT_S} s. Shorten the script."
            ) from None
        if not (file := Path(folder, _ANSWER)).exists():
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"{path}: OpenDSS stopped ({last or child.returncode}). Check the script in OpenDSS."
            )
        answer = pickle.loads(file.read_bytes())
    if isinstance(answer, InputError):
        raise answer
    return answer


def _answer(path: Path, encoding: str | None) -> Network | InputError:
    from opendssdirect import dss

    from lemfast._readers.feeders.opendss_circuit import reduce_circuit
    from lemfast._readers.feeders.opendss_script import Runner

    try:
        runner = Runner(dss, encoding)
        runner.run(path)
        return reduce_circuit(dss, Network(str(path), notes=runner.notes), runner)
    except InputError as error:
        return error
    except dss.DSSException as error:
        return InputError(f"{path}: OpenDSS reports: {' '.join(str(error).split())}")


if __name__ == "__main__":
    _file = Path(_ANSWER).absolute()
    _file.write_bytes(pickle.dumps(_answer(Path(sys.argv[1]), sys.argv[2] or None)))
