"""Saved files with something changed."""

import io
import json
import zipfile

import numpy as np


def rewritten(path, **changes):
    """A copy of a saved file, with members or header entries replaced."""
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    header = json.loads(members["safem.json"])
    for name, value in changes.items():
        if name in header:
            header[name] = value
        else:
            np.save(buffer := io.BytesIO(), value)
            members[f"{name}.npy"] = buffer.getvalue()
    members["safem.json"] = json.dumps(header)
    with zipfile.ZipFile(copy := path.with_name("changed"), "w") as new:
        for name, content in members.items():
            new.writestr(name, content)
    return copy
