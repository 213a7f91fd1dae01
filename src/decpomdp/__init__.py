"""Dec-POMDPs: benchmark envs, planners and exact evaluation.

Importing this registers the envs, as "decpomdp/NAME-v0", with PettingZoo and Gymnasium.
"""

import lazy_loader

from decpomdp.core.version import __version__ as __version__
from decpomdp.envs.interfaces.registry import register_envs

# The names in __init__.pyi load on first use, so that making an env imports nothing heavy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_envs()
