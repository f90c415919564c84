"""The services of OPC UA Part 4 that an HMI uses. asyncua supplies the channel, sessions and address space.

They fill these gaps of asyncua 2.1:
- It has no BrowseNext, SetTriggering, Cancel or Acknowledge, and its event filters lack operators.
- It ignores sampling intervals, a Read's index range and choice of timestamps, and a Browse's page size.
- Its queues overflow in silence, and its Republish never says that a message is gone.
- Any session can delete another's subscription, and modifying an event item without a filter breaks the next event.
"""
