"""The devices that are fed from outside: an end under a beam, and a chain beside an emitter."""

from diffchain.batch import solve_each, stack, take
from diffchain.jobs.alignment import alignment
from diffchain.jobs.cases import make_cases
from diffchain.jobs.devices.end import End, known_half
from diffchain.jobs.feeds import check_emitter, emission
from diffchain.jobs.holding import Round
from diffchain.jobs.objective import Criterion, each_case
from diffchain.jobs.report import Report
from diffchain.spec.model import Model
from diffchain.status import Status


class Coupler(End):
    name = "coupler"

    def examine(self, last: Round[Criterion], report: Report) -> None:
        super().examine(last, report)
        self.watch.stage("Moving the focus")
        final = self.start | last.design.parameters
        part = alignment(last.model, final, self.max_width, known_half(last.kept, final))
        report.add(part.summary)
        report.arrays.update(part.arrays)
        part.write(self.output)
        if self.tables.end is not None and self.tables.band is None:  # A band has its own.
            plain = last.model.periodic.followed(final)
            report.summary["plain_end_coupling"] = each_case(
                last.kept, [plain], make_cases(self.tables, plain)
            ).item()


class Emitter(End):
    name = "emitter"

    def chosen_model(self) -> Model:
        check_emitter(self.spec, self.model, self.start)
        return super().chosen_model()

    def examine(self, last: Round[Criterion], report: Report) -> None:
        super().examine(last, report)
        self.watch.stage("Finding where the emitter's power goes")
        final = self.start | last.design.parameters
        found = take(solve_each(emission, (last.model, None, None, None, {}), stack([final])), 0)
        if found.status:
            message = Status(int(found.status)).message
            return report.warn(f"The Purcell factor could not be computed. {message}")
        own = "kd" if "kd" in final else "wavelength_nm"
        place = {own: final[own.removesuffix("_nm")]}
        report.summary["emission"] = {"axis": own, "points": 1, "peak": place | found.figures}
