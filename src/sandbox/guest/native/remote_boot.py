"""The first code at the far end. It says where a login's banner ends, and runs the guest."""

import os
import sys
import traceback


def boot() -> None:
    try:
        if os.isatty(0) or not hasattr(os, "fork"):
            raise SystemExit("it needs Linux or macOS, and no terminal")
        # Libraries take these for a sign that a person is typing.
        del sys.ps1, sys.ps2
        # Whatever a login has printed so far ends here. In capitals it differs from an echo of this code.
        sys.stdout.flush()
        os.write(1, b"the guest of toolplane starts here".upper())
        exec(sys.stdin.buffer.read(int(sys.stdin.buffer.readline())), {"__name__": "__main__"})
    except SystemExit as error:
        os.write(2, str(error).encode())
    except BaseException:
        os.write(2, traceback.format_exc().encode())
    os._exit(2)


boot()
