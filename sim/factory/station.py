"""How the vendor's programs use the broker, which is with less care than we do."""

from attestation.errors import BadInput
from warehouse.factory.inbox import Delivery
from warehouse.factory.link import Link
from warehouse.vendor.messages import FRESH_SECONDS, Message, decode

# The vendor's programs exit when the broker takes longer to confirm a message.
PUBLISH_SECONDS = 5.0


class Station(Link):
    stamps_apart = False

    def hear(self, message: Message) -> None:
        """Any message whose time is right: the originals mind neither a duplicate nor a retained one."""

    def on_delivery(self, delivery: Delivery) -> None:
        try:
            message, sent = decode(self.inbox.kinds[delivery.topic], delivery.payload or b"")
        except BadInput:
            return
        if abs(self.now() - sent) < FRESH_SECONDS:
            self.hear(message)

    @property
    def reason_to_exit(self) -> str | None:
        if self.unconfirmed_seconds > PUBLISH_SECONDS:
            return f"the broker did not confirm a message within {PUBLISH_SECONDS:g} s"
        return None
