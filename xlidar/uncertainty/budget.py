"""An uncertainty by source, which kernels return as one field for each."""

import xarray as xr


def stacked(fields: dict[str, xr.Variable], name: str) -> dict[str, list[str]]:
    """Join the kernel's budget fields into one variable, in place; gives its coordinate."""
    keys = [key for key in fields if key.startswith("budget_")]
    if not keys:
        return {}
    fields[f"{name}_budget"] = xr.Variable.concat([fields.pop(key) for key in keys], "source")
    return {"source": [key.removeprefix("budget_") for key in keys]}
