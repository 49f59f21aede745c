"""The [factory] section: the MQTT broker."""

from warehouse.config.section import HostAndPort, Section


class FactoryConfig(Section):
    broker: HostAndPort | None = None
