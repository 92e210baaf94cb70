"""For a user's own scheme: functions over blocks, the flux register, and a driver that subcycles."""
