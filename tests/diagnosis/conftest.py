from calibration.conftest import recording, simulation

__all__ = ["recording", "simulation"]
