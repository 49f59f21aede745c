"""The gateway: takes the warehouse's place on the factory's broker."""
