"""Running searches for agents' settings: `dpsgym tune`. `study.py` has the search itself."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import optuna

from dpsgym._support.files import Json
from dpsgym.agents.finding import find_agent
from dpsgym.agents.protocol import AgentLike, Learner
from dpsgym.experiments.environments import EnvLike
from dpsgym.experiments.evaluation import Progress
from dpsgym.experiments.learner_tuning import LearnerStudy
from dpsgym.experiments.study import Study
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results.budgets import TRIALS, TUNING_EPISODES


def study_type(agent: AgentLike) -> type[Study]:
    """Return the kind of search for an agent. A learner's settings are those of its training."""
    return LearnerStudy if isinstance(find_agent(agent), Learner) else Study


def run_studies(studies: Sequence[Study], pool: Pool, progress: Progress | None = None) -> None:
    """Run the studies, side by side if the pool has workers. `progress` counts their trials."""
    # Some disks ignore the case of a file's name.
    if len({str(study.path).casefold() for study in studies}) < len(studies):
        raise ValueError("Two of these agents have one name. Tune each with its own --out folder.")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)

    def report_progress() -> None:
        if progress:
            done = sum(min(len(study.record["trials"]), study.trials) for study in studies)
            progress(done, sum(study.trials for study in studies))

    if pool.is_inline or len(studies) == 1:
        for study in studies:
            study.run(pool, report_progress)
        return
    # A study runs one trial at a time, so it takes several studies to keep the workers busy.
    threads = ThreadPoolExecutor(pool.size)
    try:
        list(threads.map(lambda study: study.run(pool, report_progress), studies))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def tune(
    env: EnvLike,
    agent: AgentLike,
    *,
    trials: int = TRIALS,
    episodes: int = TUNING_EPISODES,
    out: str | Path = "runs",
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
    **keywords: object,
) -> Json:
    """Search the agent's `search_space` on the design episodes, and return the best settings.

    Only settings that pass the loop check are kept, under as much of the margins as any do.
    The search is saved in the folder `out`, and an unfinished search there goes on where it
    stopped. Its file serves as a `preset`. The other arguments are those of `evaluate`.

    For a learner, such as `sac`, each trial trains a policy, and the settings are for `train`.

    Args:
        trials: how many settings to try.
        episodes: how many episodes each trial is scored on.
    """
    study = study_type(agent)(env, agent, keywords, trials, episodes, Path(out))
    with Pool(jobs, cluster, timeout) as pool:
        run_studies([study], pool, progress)
    if study.error:
        raise ValueError(study.error)
    return study.record["settings"]
