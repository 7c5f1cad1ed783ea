"""Samplers that weigh or test independent proposals."""
