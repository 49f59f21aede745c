// A controller and a client in one, which use what the C++ library offers beyond level 0.

#include <capnp/rpc-twoparty.h>
#include <kj/async-io.h>
#include <unistd.h>

#include <iostream>

#include "hbw.capnp.h"

class OutOfStock final : public HbwRpc::Server {
  kj::Promise<void> retrieveRequest(RetrieveRequestContext context) override {
    context.getResults().setV(RetrieveResponse::V::DOES_NOT_HAVE_COLOR);
    return kj::READY_NOW;
  }
};

template <typename Promise>
void show(const char* what, Promise&& promise, kj::WaitScope& scope) {
  try {
    promise.wait(scope);
    std::cout << what << ": answered" << std::endl;
  } catch (const kj::Exception& error) {
    std::cout << what << ": " << kj::str(error.getType()).cStr() << std::endl;
  }
}

int main(int, char* argv[]) {
  auto io = kj::setupAsyncIo();
  auto& scope = io.waitScope;
  auto& network = io.provider->getNetwork();
  auto listener = network.parseAddress(argv[1]).wait(scope)->listen();
  auto inbound = listener->accept().wait(scope);
  // The attestor gets a promise, and later a Resolve message.
  auto later = kj::newPromiseAndFulfiller<capnp::Capability::Client>();
  capnp::TwoPartyClient controller(*inbound, kj::mv(later.promise), capnp::rpc::twoparty::Side::SERVER);

  auto outbound = network.parseAddress(argv[2]).wait(scope)->connect().wait(scope);
  capnp::TwoPartyClient client(*outbound);
  auto attestor = client.bootstrap();

  // As a calculator is asked: evaluate(expression), and then read() on the value that it will return.
  auto evaluate = attestor.typelessRequest(0x97983392df35cc36, 0, nullptr);
  evaluate.initAsAnyStruct(0, 1).getPointerSection()[0].initAsAnyStruct(2, 1);
  auto evaluated = evaluate.send();
  auto read = capnp::Capability::Client(evaluated.getPointerField(0).asCap()).typelessRequest(1, 0, nullptr).send();
  show("another service's method", evaluated, scope);
  show("a call on its result", read, scope);

  auto passing = attestor.typelessRequest(1, 0, nullptr);
  passing.initAsAnyStruct(0, 1).getPointerSection()[0].setAs<HbwRpc>(kj::heap<OutOfStock>());
  show("a call with a capability", passing.send(), scope);

  auto ask = [&] {
    auto request = attestor.castAs<HbwRpc>().retrieveRequestRequest();
    request.initColor();
    return request.send();
  };
  auto first = ask(), second = ask();
  show("a request too many", ask(), scope);
  later.fulfiller->fulfill(kj::heap<OutOfStock>());
  show("the first request", first, scope);
  second.ignoreResult().catch_([](kj::Exception&&) {}).wait(scope);
  show("a request after the Resolve", ask(), scope);
  _exit(0);
}
