"""Write the sample days of every name that the package `holidays` had for pyssf 0.1.

Its files name their holidays, and hold no days. Later files hold their own samples, so the table
is complete. The days are facts from `holidays` (MIT licence, Vacanza Team and contributors).
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from pyssf.models.components import holiday_names as names

VERSIONS = [f"0.{minor}" for minor in range(50, 112)]


def samples_of_this_version():
    import holidays

    warnings.simplefilter("ignore")
    table = {}
    for country, regions in holidays.list_supported_countries(include_aliases=False).items():
        for place in [country, *(f"{country}-{region}" for region in regions)]:
            for name, days in names.public_days(place, names.SAMPLE_YEARS).items():
                if name != names.IN_LIEU and len({day.year for day in days}) > 1:
                    table.setdefault(country, {}).setdefault(name, set()).add(names.sample_of(days))
    return {
        c: {name: sorted(each) for name, each in by_name.items()} for c, by_name in table.items()
    }


def main():
    table = {}
    for version in VERSIONS:
        with tempfile.TemporaryDirectory() as folder:
            pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
            if subprocess.call([*pip, f"holidays=={version}"]):
                sys.exit(f"holidays {version} could not be installed")
            environment = os.environ | {"PYTHONPATH": folder}
            text = subprocess.check_output([sys.executable, __file__, "one"], env=environment)
        for country, by_name in json.loads(text).items():
            for name, samples in by_name.items():
                days = table.setdefault(country, {}).get(name, [])
                table[country][name] = sorted({*days, *(day for s in samples for day in s)})
    content = json.dumps(table, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()
    path = Path(names.__file__).with_name("holiday_samples.json.gz")
    path.write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    print(json.dumps(samples_of_this_version())) if sys.argv[1:] else main()
