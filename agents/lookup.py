"""The old home of names that are now in `hcwgym.core.loading` and `agents.policies.adversaries`."""

from agents.policies.adversaries import adversary, adversary_name
from hcwgym.core.loading import canonical as settle
from hcwgym.core.loading import function, is_function, name_of

__all__ = ["adversary", "adversary_name", "function", "is_function", "name_of", "settle"]
