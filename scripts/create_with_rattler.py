"""Build a conda environment without conda. Usage: create_with_rattler.py ENVIRONMENT.yml PREFIX"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml


async def create(file, prefix):
    wanted = yaml.safe_load(Path(file).read_text(encoding="utf-8"))
    records = await rattler.solve(
        [channel for channel in wanted["channels"] if channel != "nodefaults"],
        # Given as text, they are parsed strictly, which refuses conda's `name=version=build`.
        [rattler.MatchSpec(spec, strict=False) for spec in wanted["dependencies"]],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    asyncio.run(create(*sys.argv[1:]))
