"""Build a conda environment without conda. Usage: create_with_rattler.py PREFIX PACKAGE..."""

import asyncio
import sys

import rattler


async def create(prefix, *packages):
    records = await rattler.solve(
        ["conda-forge"],
        # Given as text, they are parsed strictly, which refuses conda's `name=version=build`.
        [rattler.MatchSpec(spec, strict=False) for spec in packages],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    asyncio.run(create(*sys.argv[1:]))
