"""What the sections of the configuration file have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo

from attestation.errors import BadInput
from attestation.net.address import parse_address, parse_host_and_port


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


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
