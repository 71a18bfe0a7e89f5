"""A rumour that is passed on and forgotten. Replace it with your own model."""

import mesa


class Person(mesa.Agent):
    knows = False

    def step(self) -> None:
        if self.knows and self.random.random() < self.model.telling:
            self.random.choice(self.model.people).knows = True
        if self.random.random() < self.model.forgetting:
            self.knows = False


class Rumour(mesa.Model):
    def __init__(self, telling: float, forgetting: float, people: int) -> None:
        super().__init__()
        self.telling, self.forgetting = telling, forgetting
        self.people = [Person(self) for _ in range(people)]
        for person in self.people[:10]:
            person.knows = True
        self.datacollector = mesa.DataCollector(
            {"aware": lambda model: sum(each.knows for each in model.people)}
        )
        self.datacollector.collect(self)

    def step(self) -> None:
        self.agents.shuffle_do("step")
        self.datacollector.collect(self)
