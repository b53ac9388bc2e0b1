"""The parts of scripts/fault_campaign.py."""
