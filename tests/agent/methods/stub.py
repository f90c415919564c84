"""A method without a folder, for tests of the code around the seam."""

from agent.diagnosis.method import Method


def stub_method(diagnoser, **traits):
    """`diagnoser(designs)` gives its diagnoser."""

    class Stub(Method):
        def diagnoser(self, designs):
            return diagnoser(designs)

        def _file(self, name):
            return None

    return Stub("", screens=True, **traits)
