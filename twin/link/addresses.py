"""Checks of where a station is."""

import socket

from gridmodel.errors import InputError

_HIGHEST_PORT, _HIGHEST_STATION = 65535, 65534  # The common address 65535 means all stations.


def resolved(host: str) -> str:
    """c104 takes IPv4 alone."""
    try:
        return socket.gethostbyname(host or "?")
    except (OSError, UnicodeError):
        raise InputError(f"'{host}' is no IPv4 address, and no name of one") from None


def check_port(port: object) -> int:
    if not (str(port).isdecimal() and 0 < int(str(port)) <= _HIGHEST_PORT):
        raise InputError(f"the port is '{port}', and must be from 1 to {_HIGHEST_PORT}")
    return int(str(port))


def check_station(address: int) -> None:
    if not (isinstance(address, int) and 0 < address <= _HIGHEST_STATION):
        raise InputError(f"--common-address {address}: it must be from 1 to {_HIGHEST_STATION}")


def endpoint(text: str) -> tuple[str, int]:
    host, colon, port = text.strip().rpartition(":")
    if not colon:
        raise InputError("write HOST:PORT, as in 127.0.0.1:2404")
    number = check_port(port)
    return resolved(host), number
