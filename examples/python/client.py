#!/usr/bin/env python3
"""Feeds readings to an rcode broker, or switches a profile.

    client.py feed ENV NAME VALUE...
    client.py switch ENV PROFILE

It takes RCODE_BROKER (its first URL), RCODE_TOKEN_FILE and RCODE_TLS_CA, _CERT and _KEY as `rcode` does.
docs/grpc.md says how to generate its imports.
"""

import os
import sys
from pathlib import Path

import grpc
from rcode.v1 import broker_pb2, broker_pb2_grpc

TIMEOUT_S = 30


def read(variable: str) -> bytes | None:
    """The content of the file that an environment variable names."""
    return Path(os.environ[variable]).read_bytes() if variable in os.environ else None


def connect(url: str) -> grpc.Channel:
    scheme, _, address = url.strip().rstrip("/").partition("://")
    if scheme == "http":
        return grpc.insecure_channel(address)
    credentials = grpc.ssl_channel_credentials(read("RCODE_TLS_CA"), read("RCODE_TLS_KEY"), read("RCODE_TLS_CERT"))
    return grpc.secure_channel(address, credentials)


def main(arguments: list[str]) -> None:
    secret = read("RCODE_TOKEN_FILE") or sys.exit(__doc__)
    token = [("authorization", "Bearer " + secret.decode("utf-8-sig").strip())]
    admin = broker_pb2_grpc.AdminStub(connect(os.environ.get("RCODE_BROKER", "http://127.0.0.1:7400").split(",")[0]))
    match arguments:
        case ["feed", environment, name, *values]:
            for value in values:
                reading = broker_pb2.SetReadingRequest(environment=environment, name=name, value=float(value))
                answer = admin.SetReading(reading, metadata=token, timeout=TIMEOUT_S)
                print(f"{name} = {value}: {answer.environment.profile}")
        case ["switch", environment, profile]:
            switch = broker_pb2.SwitchProfileRequest(environment=environment, profile=profile, why="from Python")
            admin.SwitchProfile(switch, metadata=token, timeout=TIMEOUT_S)
            wait = broker_pb2.AwaitProfileRequest(environment=environment, profile=profile, timeout_ms=TIMEOUT_S * 1000)
            for node in admin.AwaitProfile(wait, metadata=token, timeout=2 * TIMEOUT_S).nodes:
                own = node.status
                print(f"node {own.id} of {own.app} runs {own.applet.name}@{own.applet.version}")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
    except (OSError, ValueError) as error:
        sys.exit(str(error))
