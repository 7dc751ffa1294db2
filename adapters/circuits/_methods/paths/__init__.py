"""The `paths` method: gate-by-gate sampling, with amplitudes from belief propagation.

Gate-by-gate sampling is due to Bravyi, Gosset and Liu, Phys. Rev. Lett. 128, 220503 (2022).
"""
