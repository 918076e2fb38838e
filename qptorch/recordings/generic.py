"""The noise that a fit starts from when the circuit has none."""

import stim

from qptorch.circuits.codes.noise import noise_levels, with_noise
from qptorch.circuits.parsing.error_models import circuit_error_model

_LEVELS = noise_levels(0.002, "si1000")  # the fit finds the true level first


def generic_models(circuit: stim.Circuit) -> list[stim.DetectorErrorModel]:
    """Simulations often begin and end with perfect MPP rounds. Noise there would give the code two more boundaries,
    and however little of it a fit leaves, decoders take that short cut. So such a circuit gets a model without that
    noise, and then one with it.
    """
    plain = circuit.without_noise()
    flat = plain.flattened()
    places = _outer_products(flat)
    choices = [with_noise(flat, _LEVELS, perfect=places)] * bool(places)
    return [circuit_error_model(each) for each in (*choices, with_noise(plain, _LEVELS))]


def _outer_products(flat: stim.Circuit) -> set[int]:
    """The places of the MPP instructions that measure their products for the first time, or for the last."""
    measured = [
        (place, {frozenset((t.value, t.pauli_type) for t in group) for group in item.target_groups()})
        for place, item in enumerate(flat)
        if isinstance(item, stim.CircuitInstruction) and item.name == "MPP"
    ]
    places = set()
    for order in measured, measured[::-1]:
        seen: set[frozenset] = set()
        for place, products in order:
            if not seen & products:
                places.add(place)
            seen |= products
    return places
