"""An S3 server on loopback: moto's, or SeaweedFS if PYSSF_WEED names its program."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

KEY, SECRET, BUCKET, HOST = "made-up", "made-up-too", "nightly", "127.0.0.1"
# moto looks for an object and then writes it, so it keeps a condition only if requests take turns.
MOTO = """if True:
    import sys
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import run_simple
    application = DomainDispatcherApplication(create_backend_app)
    run_simple(sys.argv[1], int(sys.argv[2]), application, threaded=False)"""


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in sockets]


def seaweed_command(program, folder, ports):
    keys = [{"accessKey": KEY, "secretKey": SECRET}]
    identity = {"name": "tests", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [
        f"{part}.port{kind}"
        for part in ("s3", "master", "volume", "filer")
        for kind in ("", ".grpc")
    ]
    flags = dict(zip(names, ports, strict=True)) | {"ip": HOST, "dir": folder, "s3.port.iceberg": 0}
    flags |= {"s3.config": folder / "s3.json", "master.volumeSizeLimitMB": 64, "volume.max": 40}
    flags |= {"master.telemetry": "false", "volume.preStopSeconds": 0}
    return [program, "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]


@contextmanager
def running(folder):
    """Yield the storage options of a server with an empty bucket. They name no other place."""
    import s3fs

    ports = free_ports(8)
    command = [sys.executable, "-c", MOTO, HOST, str(ports[0])]
    if program := os.environ.get("PYSSF_WEED"):
        command = seaweed_command(program, folder, ports)
    options = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://{HOST}:{ports[0]}"}
    options |= {"client_kwargs": {"region_name": "eu-west-1"}, "config_kwargs": {"proxies": {}}}
    with (
        open(folder / "log", "wb") as log,
        subprocess.Popen(command, stdout=log, stderr=log) as server,
    ):
        try:
            for _ in range(600):
                assert server.poll() is None, (folder / "log").read_text()
                with suppress(OSError), socket.create_connection((HOST, ports[0])):
                    break
                time.sleep(0.1)
            s3fs.S3FileSystem(**options).mkdir(BUCKET)
            yield options
        finally:
            server.kill()
