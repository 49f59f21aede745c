"""The operator's and the factory's way in: web page, HTTP API and MQTT gateway."""
