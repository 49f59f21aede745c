"""What the sections of the configuration file have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator

from attestation.errors import BadInput
from attestation.net.address import parse_address, parse_host_and_port


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _any_case(cls, given: object, info: ValidationInfo) -> object:
        """For a key that takes one of a few words."""
        kind = cls.model_fields[str(info.field_name)].annotation
        words = [
            word for one in (kind, *get_args(kind)) if get_origin(one) is Literal for word in get_args(one)
        ]
        return given.lower() if isinstance(given, str) and given.lower() in words else given


def _checked_by(parse: Callable[[str], object]) -> AfterValidator:
    def check(text: str) -> str:
        try:
            parse(text)
        except BadInput as error:
            raise ValueError(str(error)) from None
        return text

    return AfterValidator(check)


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / path.expanduser()


AddressText = Annotated[str, _checked_by(parse_address)]
HostAndPort = Annotated[str, _checked_by(parse_host_and_port)]
# A relative path counts from the folder of the configuration file.
FilePath = Annotated[Path, AfterValidator(_beside_the_file)]
