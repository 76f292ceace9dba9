"""What Stable-Baselines3's `Monitor` records and writes, for single envs and for a batch, which cannot have one."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor, ResultsWriter

from .. import checks
from ..evaluation.storage import Path

_OPTIONS = [name for name in inspect.signature(Monitor).parameters if name not in ("env", "filename")]


class Monitoring(NamedTuple):
    """The `monitor_dir` and `monitor_kwargs` of `make_vec_env`. Env `i` logs to `i.monitor.csv`, as under SB3's."""

    folder: str | None
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, folder: Path | None, options: Mapping[str, Any] | None) -> Monitoring:
        """Refuse bad arguments before any file is made."""
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise TypeError(f"monitor_dir must be the path of a folder, got {folder!r:.100}.")
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"monitor_kwargs must be a dict of arguments for SB3's Monitor, got {options!r:.100}.")
        options = dict(options or {})
        checks.known("argument of Monitor", options, _OPTIONS, TypeError)
        for name in options.keys() & {"info_keywords", "reset_keywords"}:
            if isinstance(options[name], str):
                raise TypeError(f"{name} must be a tuple of names, such as ({options[name]!r},).")
            options[name] = tuple(options[name])
        return cls(None if folder is None else os.fspath(folder), options)

    @property
    def info_keywords(self) -> tuple[str, ...]:
        """The keys of an episode's last `info` that go into its record."""
        return self.options.get("info_keywords", ())

    @property
    def lost_in_a_batch(self) -> list[str]:
        """The options that only a real `Monitor` can honour, since they concern each env's own `reset`."""
        lost = []
        if self.options.get("reset_keywords"):
            lost.append("the monitor's reset_keywords")
        if not self.options.get("allow_early_resets", True):
            lost.append("the monitor's allow_early_resets=False")
        return lost

    def monitored(self, env: gym.Env, number: int) -> Monitor:
        """One env under its own monitor."""
        return Monitor(env, self._path(number), **self.options)

    def writers(self, n_envs: int, env_id: str | None, started: float) -> list[ResultsWriter]:
        """An open log for each env of a batch, or none if there is no folder."""
        header: dict[str, float | str] = {"t_start": started, "env_id": str(env_id)}
        overrides = self.options.get("override_existing", True)
        paths = filter(None, map(self._path, range(n_envs)))
        return [ResultsWriter(path, header, self.info_keywords, overrides) for path in paths]

    def _path(self, number: int) -> str | None:
        return None if self.folder is None else os.path.join(self.folder, str(number))
