"""The field mixture as a method."""

from cumsample import CumulantSource, InputError, Method, Model
from cumsample.toolkit import EVERY_ORDER, Offer, Storable, no_hidden_variable, thread_count

from ..._source import GaussianSource
from ..scattered import Scattered, scattering_seconds
from .field import GaussianField

# Past this many sites, order 3 takes over 5 ms a shot.
_MOST_SITES_AT_ORDER_3 = 512
# Each order's largest quantum fraction at which the hidden variable still carries the high orders.
_MOST_FRACTION = {2: 0.2, 3: 0.4}
# Where order 3 is affordable, order 2 comes first only if its triples are within some 3%: too
# fine for a pilot to see. Their error follows the fraction, and the size of order 2's correction.
_SMALL_FRACTION, _LEAST_SPREAD = 0.06, 0.98
# On this many sites the alternatives are ten times as slow, so triples within some 10% will do.
_MANY_SITES, MODEST_FRACTION = 128, 0.1
_MULTIPLY_ADDS_PER_SECOND = 2e10


class FieldMixture(Method):
    """An assumed-density filter on the optical field, within a mixture over classical noise.

    The split into a pure state and noise is that of Oh et al., Nature Physics 20, 1461 (2024).
    """

    name, orders, default_order = "field-mixture", range(2, 4), 3
    has_log_prob = False
    draws_counts = True
    order_is_of_cumulants = True
    payloads = (GaussianField, Scattered)
    kernels = {  # noqa: RUF012
        "numpy": f"{__package__}.reference",
        "numba": f"{__package__}.cpu.kernel",
        "cupy": f"{__package__}.gpu.kernel",
    }

    def unsuited(self, source: CumulantSource) -> str | None:
        suited = isinstance(source, GaussianSource) or source.overrides("field")
        return None if suited else no_hidden_variable(self.name, source)

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return 2 * n_bits**3 // 3 if order == 3 else 2 * n_bits**2

    def model_seconds(self, model: Model) -> float:
        return self._seconds(model.payload, model.order)

    def _seconds(self, field: Storable, order: int) -> float:
        if isinstance(field, Scattered):
            counting = self._seconds(field.counted.payload, order)
            return counting + scattering_seconds(field.counted.n_bits, field.n_bits * field.bins)
        assert isinstance(field, GaussianField)
        per_site = 600 if field.has_counts else 100
        if order == 3:
            per_site = 10 * per_site + 2 * field.n_sites**2 // 3 + 40 * field.n_sites
        else:
            per_site += min(4 * len(field.excess), 2 * field.n_sites + field.n_normals) // 2
        return field.n_sites * per_site / _MULTIPLY_ADDS_PER_SECOND

    def memory(self, source: CumulantSource, order: int) -> int:
        from ..counting import counting

        sites = inputs = source.n_bits
        if isinstance(source, GaussianSource):
            source = plan.source if (plan := counting(source.state)) else source
            inputs = min(source.state.n_inputs, source.state.n_modes)
            sites = sum(min(len(group), inputs) for group in source.state.groups)
        if order == 3:
            # A group of bins may hold as little as one occupied mode.
            return (64 + 128 * thread_count()) * source.n_bits**2
        # The split, then the schedule and a kernel's copy of it.
        return 160 * inputs**2 + min(64 * inputs, 160 * sites) * sites

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        if order is None and source.n_bits > 4 * _MOST_SITES_AT_ORDER_3:
            return 2
        return super().resolve_order(source, order)

    def offers(self, source: CumulantSource) -> list[Offer]:
        from .schedule import schedule_of

        payload, field = self.prepare(source, 2), self.field_of(source)
        whole = {order: field.quantum_fraction <= most for order, most in _MOST_FRACTION.items()}
        if field.n_sites > _MOST_SITES_AT_ORDER_3:
            whole[3] = False
        elif field.n_sites >= _MANY_SITES:
            whole[2] = field.quantum_fraction <= MODEST_FRACTION
        elif field.quantum_fraction > _SMALL_FRACTION or schedule_of(field).spread < _LEAST_SPREAD:
            whole[2] = False
        return [
            Offer(self.name, k, EVERY_ORDER if whole[k] else k, self._seconds(payload, k))
            for k in self.orders
        ]

    def field_of(self, source: CumulantSource) -> GaussianField:
        """The field that the filter runs on, before any photons are scattered."""
        payload = self.prepare(source, 2)
        if isinstance(payload, Scattered):
            return payload.counted.payload_as(GaussianField)
        return payload

    def prepare(self, source: CumulantSource, order: int) -> GaussianField | Scattered:
        from ..counting import counting
        from .from_state import gaussian_field

        if isinstance(source, GaussianSource) and not source.overrides("field"):
            if (plan := counting(source.state)) is None:
                return gaussian_field(source.state)
            counted = Model(self.name, order, gaussian_field(plan.state), "")
            return Scattered.of(counted, plan.routes, source.state)
        if not isinstance(field := source.field(), GaussianField):
            raise InputError(no_hidden_variable(self.name, source))
        return field

    def example(self) -> GaussianSource:
        return GaussianSource.random(7, 4, transmission=0.3)
