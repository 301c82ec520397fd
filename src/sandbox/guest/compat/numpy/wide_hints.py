"""The next step after an error that comes of a number or an array with more than 32 bits."""

import re
import traceback

_NARROW = "This is 32-bit WebAssembly, and that compiled code takes only 32-bit sizes and positions."


def _step_after(error: BaseException) -> str | None:
    message = str(error)
    if re.search(r"invalid dims: array size|dimensions are too large", message):
        return "Compute flat positions yourself, as `rows * width + columns`, and split them with `np.divmod`."
    is_wide_array = re.search(r"to dtype\('int32'\)|Buffer dtype mismatch", message)
    if not is_wide_array and not re.search(r"C (long|ssize_t)|index-sized", message):
        return None
    if any("mtrand" in frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)):
        return "Draw from `np.random.default_rng()`, whose numbers have 64 bits."
    if is_wide_array:
        return "If the values fit, pass arrays made with `.astype('int32')`."
    return "Keep lengths and counts below 2**31. Python's own arithmetic has no such limit."


def hint_for(error: BaseException) -> str | None:
    step = _step_after(error)
    return step and f"{_NARROW} {step}"
