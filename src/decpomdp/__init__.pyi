from .core.errors import DecPomdpError as DecPomdpError
from .envs.interfaces.gym import agent_env as agent_env
from .envs.interfaces.gym import gym_env as gym_env
from .envs.interfaces.parallel import aec_env as aec_env
from .envs.interfaces.parallel import parallel_env as parallel_env
from .envs.interfaces.vector import vector_env as vector_env
from .envs.models.model import Model as Model
from .envs.problems.catalog import load as load
from .evaluation.diagnosis import solo_gains as solo_gains
from .evaluation.evaluate import Evaluation as Evaluation
from .evaluation.evaluate import evaluate as evaluate
from .evaluation.experiments.comparison import Comparison as Comparison
from .evaluation.experiments.comparison import compare as compare
from .evaluation.experiments.sweeps import sweep as sweep
from .evaluation.learners import learn as learn
from .evaluation.reactive import FiniteMemory as FiniteMemory
from .evaluation.tabulation import as_policy as as_policy
from .planners.bounds.coverage import observation_coverage as observation_coverage
from .planners.solving import Solution as Solution
from .planners.solving import bound as bound
from .planners.solving import solve as solve
from .policies.controller import Controller as Controller
from .policies.policy import Policy as Policy

__version__: str
