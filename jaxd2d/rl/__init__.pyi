# The public names. Type checkers read this file, and so does lazy_loader in __init__.py.

from .gymnasium_env import GymnasiumEnv as GymnasiumEnv
from .pettingzoo_env import PettingZooEnv as PettingZooEnv
