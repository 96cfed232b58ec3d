"""When a run ends, for every iterative family.

After each step comes the test (`criterion`), and if that passes the certificate (`certificate`).
After a step that fails, or when `monitor` finds that the run has stalled, come the remedies
(`recovery`), and if none helps the `diagnosis`. `family` is what a method sees of all this.
"""
