"""The services of OPC UA Part 4 that an HMI uses. asyncua supplies the channel, sessions and address space."""
