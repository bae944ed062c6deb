"""Write the package as one file for `spark-submit --py-files`: `python jobs/build_zip.py [ZIP]`.

It needs only the standard library, and packs the checkout that it lies in.
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from sparkproto.cli.package_zip import write_zip

    target = Path(sys.argv[1] if len(sys.argv) > 1 else "dist/sparkproto.zip")
    write_zip(target)
    print(f"Wrote {target}")
