from typing import final

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Index = NDArray[np.int32] | None

def instruction_sets() -> tuple[str, ...]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def stationary_cov(T: _Floats, Q: _Floats) -> _Floats | None: ...

@final
class Plan:
    def __new__(
        cls,
        phi: _Floats,
        omega: _Floats,
        sigma: _Floats,
        delta: _Floats,
        phi_index: _Index,
        omega_index: _Index,
        delta_index: _Index,
        data: _Floats | None,
        state_names: tuple[str, ...],
        carry_all_noise: bool = False,
    ) -> Plan: ...
    def loglik(self, y: object) -> float | None: ...
    def concentrated_loglik(self, y: _Floats) -> tuple[float, float]: ...
    def filter(self, y: _Floats, cov: bool) -> tuple[dict[str, _Floats], float, int]: ...
    def forecast(self, y: _Floats, steps: int, cov: bool) -> dict[str, _Floats]: ...
    def smooth(self, y: _Floats) -> dict[str, _Floats]: ...
    def score(self, y: _Floats, matrix: str, per_time: bool) -> _Floats: ...
    def draw(
        self,
        y: _Floats | None,
        n: int,
        n_draws: int,
        rng: np.random.Generator,
        disturbances: bool,
    ) -> dict[str, _Floats]: ...
