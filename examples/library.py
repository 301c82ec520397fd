"""Your own functions on the workbench."""

import asyncio

from toolplane import Toolplane

runtime = Toolplane()


@runtime.tool(tags={"math"})
def add(x: int, y: int) -> int:
    """Add two numbers."""
    return x + y


async def main() -> None:
    print(await runtime.search("add numbers"))
    result = await runtime.execute('return await call_tool("add", {"x": 2, "y": 3})')
    assert result.value == 5
    print(result.value)


asyncio.run(main())
