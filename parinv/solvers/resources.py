"""The sizes of a problem, and what a solver makes of them: its memory and time.

docs/performance.md, "The estimate", says where each constant comes from, and compares the model
with measured runs.
"""

from dataclasses import dataclass

from parinv.transport.backends.base import TransportResources

BLOCK_FLOPS = 45e9
"""One core's rate in a product with a block of vectors: about that of GEMM in float64."""
STREAMED_BYTES = 11e9
"""What one core reads in a second, in a product with a single vector."""


@dataclass(frozen=True)
class ProblemSize:
    """Counts are over all ranks."""

    ranks: int
    observations: int
    parameters: int
    trend: int
    """The coefficients that have no prior."""
    transport: TransportResources
    cells: int
    budgets: tuple[int, int, int]
    """Components, intervals and regions."""
    map_times: int
    map_pattern_bytes: float
    """Of the prior's patterns on the cells, which every rank holds while it makes maps."""
    kernel_flops: float
    kernel_seconds: float
    """One product with the prior's kernels: its arithmetic, and forming the tiles not kept."""
    solves: int
    """Two, if outliers are rejected."""
    is_white: bool
    has_coarse_space: bool
    needs_parameters: bool
    """Whether every iterate is needed as parameters: by a limiter, or to follow an on-line twin."""
    is_on_line: bool = False
    """Whether the built-in model runs in every product, so that super-observations can serve."""

    @property
    def flux_values(self) -> int:
        """The length of one vector on its way from the prior to the transport."""
        return self.transport.columns * self.transport.places

    def iteration_seconds(self, iterations: float, held: float, coarse: float = 0.0) -> float:
        """Return the time of the solves for the mean, summed over the ranks.

        An iteration reads the rows twice, the `held` values of earlier directions, and the coarse
        responses twice. The prior's transforms move about 500 bytes for each value of flux. Three
        more runs of the model find the first gradient and check the last.
        """
        read = 2 * self.transport.visited + 2 * held + 500 * self.flux_values
        read += 8 * coarse * self.observations
        runs = 2 * self.transport.run_seconds * self.ranks + self.kernel_seconds
        runs += self.kernel_flops / BLOCK_FLOPS
        return self.solves * (iterations * read / STREAMED_BYTES + (iterations + 3) * runs)

    def column_seconds(self, kept_bytes: float = 0.0, coarse: float = 0.0) -> float:
        """Return the time of one vector in a block product with A, summed over the ranks.

        A float32 entry of the rows takes 4 flops, there and back: one for each byte visited. Past
        2,700 places the prior's covariance is applied as two thin factors.
        """
        transport = self.transport
        flops = transport.visited + kept_bytes / 4 + 4 * coarse * self.observations
        flops += 4 * self.flux_values * (transport.far_field + min(transport.places, 2700))
        return (flops + self.kernel_flops) / BLOCK_FLOPS + 2 * transport.run_seconds * self.ranks


@dataclass(frozen=True)
class SolverResources:
    """Bytes beyond the prior's and the transport's, and seconds, each summed over the ranks."""

    mean_bytes: float
    mean_seconds: float
    sigma_bytes: float
    sigma_seconds: float
    on_root: float = 0.0
    """The part of those bytes that rank 0 must hold alone."""
    cure: str = ""
    """What to do if that is too much, where more nodes are not the first answer."""
