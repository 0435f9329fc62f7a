"""Live video over SRT, through the system's libsrt."""
