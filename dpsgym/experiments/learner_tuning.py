"""Searching a learner's training settings. Each trial trains a policy, which is then scored."""

from pathlib import Path

from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.agents.finding import find_agent
from dpsgym.agents.policy import Policy
from dpsgym.agents.protocol import AgentLike, Learner, Preset
from dpsgym.experiments.environments import as_key
from dpsgym.experiments.evaluation import Evaluation, plan_evaluation, portable
from dpsgym.experiments.search_spaces import Space, distributions
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.study import Study
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure, heartbeat
from dpsgym.plants.registry import plant_name
from dpsgym.tasks import Benchmark


def _learner(agent: AgentLike) -> Learner:
    learner = find_agent(agent)
    assert isinstance(learner, Learner)
    return learner


def _train(agent: AgentLike, env: str, out: Path, settings: Json) -> Path:
    """Train in a worker, which finds the learner anew, since it may come from a user's file."""
    return _learner(agent).train(env, out, heartbeat, settings)


class LearnerStudy(Study):
    """A search whose settings are those of `dpsgym.train`. Its runs are kept beside its file."""

    @property
    def preset(self) -> Preset:
        raise ValueError("A learner has no preset. Train with the settings, and ship that policy.")

    @property
    def best_policy(self) -> Path:
        """The file of the policy that won a finished search."""
        return self._policy_path(self.record["settings"])

    @property
    def _must_pass_check(self) -> bool:
        return False  # A policy's own file says what it reached, and few of PPO's or SAC's pass.

    def _search_space(self) -> Space:
        return distributions(_learner(self.agent).training_space)

    def _in_effect(self, settings: Json) -> Json:
        return settings

    def _untuned_plan(self) -> Evaluation:
        # This plan only identifies the task. No policy exists before the first trial.
        return plan_evaluation(self.env, self.keywords, "hold", seeds("tuning", self.episodes))

    def _plant_name(self) -> str:
        if isinstance(self.env, str):
            return portable(self.env)
        if not isinstance(self.env, Benchmark):
            raise ValueError("A learner is tuned on a plant without wrappers. Give its name.")
        return plant_name(self.env)

    def _run_folder(self, settings: Json) -> Path:
        return (self.path.with_suffix("") / digest(as_key(settings))).resolve()

    def _policy_path(self, settings: Json) -> Path:
        return next(self._run_folder(settings).glob("*/policy.npz"))

    def _plan(self, settings: Json, seed_set: str, episodes: int) -> Evaluation:
        policy = self._policy_path(settings)
        return plan_evaluation(self.env, self.keywords, policy, seeds(seed_set, episodes))

    def _run_trial(self, pool: Pool, settings: Json) -> Json:
        keywords = {name: value for name, value in self.keywords.items() if name != "design"}
        keywords.pop("scenario", None)
        stated = settings | {"scenario": self.problem.scenario, "keywords": keywords}
        job = self.agent, self._plant_name(), self._run_folder(settings), stated
        ((_, outcome),) = pool.map(_train, [job])
        if isinstance(outcome, Failure):
            return {"settings": settings, "loss": None, "ism": None, "error": outcome.reason}
        self.record["seconds"] += Policy.load(outcome).about["seconds"]
        return super()._run_trial(pool, settings)
