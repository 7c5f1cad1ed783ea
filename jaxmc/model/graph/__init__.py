"""The only code that reads jaxprs: one table of rules, and the analyses that use it."""
