"""The [factory] section: the MQTT broker."""

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

from warehouse.config.section import FilePath, HostAndPort, Section

PASSWORD_VARIABLE = "HBW_MQTT_PASSWORD"
MAX_PATIENCE_SECONDS = 3600
# A TXT with a flat battery may think that it is 1970.
_CENTURY_SECONDS = 100 * 365 * 86400


class FactoryConfig(Section):
    # With the "txt" back end the stack takes the warehouse's place on this broker. With "mqtt" it
    # commands the vendor's program through it.
    broker: HostAndPort | None = None
    # Goes in front of every topic, as "hall2/" does, so that several warehouses can share a broker.
    topic_prefix: str = Field(default="", max_length=100)
    username: str | None = Field(default=None, min_length=1, max_length=256)
    # A file that holds the password and nothing else. Left out, $HBW_MQTT_PASSWORD is used.
    password_file: FilePath | None = None
    tls: bool = False
    # The authority that signed the broker's certificate. Left out, the system's are trusted.
    ca_file: FilePath | None = None
    # For a broker that asks for a client certificate.
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    # How far the factory's clock is ahead of this machine's. Negative if it is behind.
    clock_offset_seconds: float = Field(default=0.0, ge=-_CENTURY_SECONDS, le=_CENTURY_SECONDS)
    # How long another station may stay silent, or leave a message unanswered, before the operator is
    # told. The vendor's stations report every 10 s.
    patience_seconds: float = Field(default=45.0, ge=1, le=MAX_PATIENCE_SECONDS)
    # Greet the main TXT on fl/broadcast with this software version. It EXITS if that is not its own.
    announce_version: str | None = Field(default=None, pattern=r"^\d+\.\d+\.\d+$")
    # Send ack 0 when the stack stops, as the vendor's program does. The gripper's program then EXITS.
    announce_exit: bool = False

    @field_validator("topic_prefix")
    @classmethod
    def _whole_levels(cls, prefix: str) -> str:
        if prefix and not re.fullmatch(r"[\w.-]+(/[\w.-]+)*/?", prefix, re.ASCII):
            raise ValueError('write it like "hall2/", with letters, digits, _ . - and no wildcard')
        return prefix and prefix.removesuffix("/") + "/"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        return self
