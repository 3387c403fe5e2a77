"""The suite. This file keeps any installed package of the same name from hiding it."""
