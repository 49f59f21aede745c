"""The way to the factory's broker, shared by the gateway, the MQTT back end and the emulated stations."""
