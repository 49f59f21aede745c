"""The back end that leaves the motors to the vendor's program, and commands it over MQTT."""
