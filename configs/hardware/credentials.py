"""A client's secrets for the broker, kept in a file of their own."""

from pathlib import Path

import msgspec

from ..errors import InputError
from ..parsing.schema import Table, load_toml


class Credentials(Table, frozen=True):
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    """The certificate that signed the broker's; unset, the system's are trusted."""

    def __repr__(self) -> str:
        return f"Credentials(username={self.username!r}, ca_file={self.ca_file!r})"


def load_credentials(path: str | Path | None) -> Credentials:
    if not path:
        return Credentials()
    try:
        credentials = load_toml(path := Path(path), Credentials)
    except InputError as error:
        # The usual message quotes the offending value, which may be the password.
        raise InputError(str(error).partition(", found")[0]) from None
    if credentials.ca_file is None:
        return credentials
    return msgspec.structs.replace(credentials, ca_file=str(path.parent / credentials.ca_file))
