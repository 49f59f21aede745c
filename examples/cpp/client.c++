// Asks the warehouse to store or retrieve, and prints the checked reply. The motion follows.

#include <capnp/rpc-twoparty.h>
#include <capnp/schema.h>
#include <kj/async-io.h>

#include <iostream>

#include "hbw.capnp.h"

template <typename Request>
void ask(Request request, Color::V color, kj::WaitScope& scope) {
  request.initColor().setV(color);
  auto reply = request.send().wait(scope).getV();
  auto names = capnp::Schema::from<decltype(reply)>().getEnumerants();
  std::cout << names[static_cast<unsigned>(reply)].getProto().getName().cStr() << '\n';
}

int main(int argc, char* argv[]) {
  kj::StringPtr operation = argc == 4 ? argv[2] : "";
  if (operation != "store" && operation != "retrieve") {
    std::cerr << "usage: client REQUESTS_ADDRESS store|retrieve red|white|blue\n";
    return 2;
  }
  try {
    auto color = static_cast<Color::V>(capnp::Schema::from<Color::V>().getEnumerantByName(argv[3]).getOrdinal());
    auto io = kj::setupAsyncIo();
    auto address = io.provider->getNetwork().parseAddress(argv[1]).wait(io.waitScope);
    auto stream = address->connect().wait(io.waitScope);
    capnp::TwoPartyClient attestor(*stream);
    auto warehouse = attestor.bootstrap().castAs<HbwRpc>();
    if (operation == "store") {
      ask(warehouse.storeRequestRequest(), color, io.waitScope);
    } else {
      ask(warehouse.retrieveRequestRequest(), color, io.waitScope);
    }
  } catch (const kj::Exception& error) {
    std::cerr << error.getDescription().cStr() << '\n';
    return 1;
  }
}
