import asyncio
from types import SimpleNamespace

import msgspec

from gridloop.drivers.messages import Order, decode_reply
from gridloop.runtime.orders import Orders
from gridloop.testbed import Testbed
from support.designs import TRIO, design_from, grid_from


def test_an_order_to_arm_that_a_stop_overtook_stays_refused_when_repeated():
    arm = msgspec.json.encode(Order("earlier", "arm", expires={"a": 1e9}))

    async def repeat_after_a_stop(bed):
        replies = asyncio.Queue()
        link = SimpleNamespace(publish=lambda _, reply: replies.put_nowait(decode_reply(reply)))
        orders = Orders(bed._rig._nodes["a"], link, None, lambda: 0.0, None)
        for payload in (arm, msgspec.json.encode(Order("later", "stop")), arm):
            orders.receive(payload)
        bed.run(0.1)
        serving = asyncio.create_task(orders.serve())
        answers = [await replies.get() for _ in range(2)]
        serving.cancel()
        return [(answer.id, answer.done) for answer in answers]

    with Testbed(grid_from(TRIO), design_from(TRIO)) as bed:
        assert asyncio.run(repeat_after_a_stop(bed)) == [("later", True), ("earlier", False)]
        assert bed.run(1.0).current[-1, 0] == 0
