"""Proposes sections and roles from a record alone, which shows what moves together and not why."""

from agent.commission.proposal.sections import Proposal, propose

__all__ = ["Proposal", "propose"]
