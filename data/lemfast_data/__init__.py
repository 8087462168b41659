"""The bundled feeder, day and studies."""
