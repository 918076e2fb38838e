"""The adaptive sensor: a trained fit of each kind of noise, for the shots that raise the alarm."""
