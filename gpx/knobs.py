import json
import os

D = json.loads(os.environ.get("KNOBS", "{}"))


def K(name, default):
    return D.get(name, default)
