"""Whether a fit's bins are narrow enough for its columns."""

from functools import partial

from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import Packs
from dynhaz.followup.turnover import CellGrid
from dynhaz.gam.fitting import AdditiveFit
from dynhaz.gam.layout import Layout
from dynhaz.gam.rows import EncodedRows
from dynhaz.support.arrays import Floats


def _sum_cells(
    grid: CellGrid, layout: Layout, coef: Floats, rows: EncodedRows
) -> dict[str, Floats]:
    def read(part: slice) -> tuple[Floats, Floats]:
        places = rows.places[part]
        features = layout.features(places)
        log_risk = layout.steady(coef, places, features) + rows.offset[part]
        return features[:, layout.n_constant :], log_risk

    return grid.sums(rows.spells, read, layout.n_features)


def finer_bins(source: Packs, fit: AdditiveFit, bins: Bins) -> Bins | None:
    grid = CellGrid.of(bins)
    sums = source.total(partial(_sum_cells, grid, fit.layout, fit.posterior.mean))
    # Evidence that is counted several times would make a small shift seem large.
    return grid.finer_bins({name: each / fit.design_effect for name, each in sums.items()})
