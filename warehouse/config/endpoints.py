"""The [endpoints] section. An endpoint that is left out is a Unix socket of the state folder."""

from warehouse.config.section import AddressText, FilePath, HostAndPort, Section


class EndpointsConfig(Section):
    requests: AddressText | None = None
    operator: AddressText | None = None
    commands: AddressText | None = None
    controller: AddressText | None = None
    driver: AddressText | None = None
    panel: AddressText | None = None
    sim: AddressText | None = None
    # Where programs reach the TXT guard. If it is set, `hbw up` runs a guard, as with --guard.
    guard: HostAndPort | None = None
    # With certificates, every TCP endpoint uses mutual TLS.
    certs: FilePath | None = None
