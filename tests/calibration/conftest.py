from calibration_cases import recording, simulation

__all__ = ["recording", "simulation"]
