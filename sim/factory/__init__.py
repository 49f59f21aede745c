"""The rest of the factory, emulated: the vendor's warehouse program, the gripper, and a broker."""
