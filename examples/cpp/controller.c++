// A controller. With --wrong-color it stores another color than it was asked to, which the attestor refuses.

#include <capnp/rpc-twoparty.h>
#include <capnp/schema.h>
#include <kj/async-io.h>
#include <unistd.h>

#include <cstring>
#include <iostream>

#include "hbw.capnp.h"

void report(const kj::Exception& error) { std::cerr << error.getDescription().cStr() << std::endl; }

class Controller final : public HbwRpc::Server {
 public:
  Controller(capnp::Capability::Client attestor, bool wrongColor)
      : commands(attestor.castAs<HbwRpc>()), model(attestor.castAs<HbwModel>()), wrongColor(wrongColor) {}

  kj::Promise<void> storeRequest(StoreRequestContext context) override {
    auto color = context.getParams().getColor().getV();
    if (wrongColor) color = color == Color::V::RED ? Color::V::BLUE : Color::V::RED;
    return someBayHolds("empty").then([this, context, color](bool hasRoom) mutable {
      context.getResults().setV(hasRoom ? StoreResponse::V::NOT_FULL : StoreResponse::V::IS_FULL);
      if (hasRoom) send(commands.storeRequest(), color);
    });
  }

  kj::Promise<void> retrieveRequest(RetrieveRequestContext context) override {
    auto color = context.getParams().getColor().getV();
    auto name = capnp::Schema::from<Color::V>().getEnumerants()[static_cast<unsigned>(color)].getProto().getName();
    return someBayHolds(name).then([this, context, color](bool inStock) mutable {
      context.getResults().setV(inStock ? RetrieveResponse::V::HAS_COLOR : RetrieveResponse::V::DOES_NOT_HAVE_COLOR);
      if (inStock) send(commands.retrieveRequest(), color);
    });
  }

 private:
  // The state is JSON, such as {"bays": ["red", "empty", ...]}.
  kj::Promise<bool> someBayHolds(kj::StringPtr content) {
    return model.stateRequest().send().then([quoted = kj::str('"', content, '"')](auto answer) {
      return std::strstr(answer.getState().cStr(), quoted.cStr()) != nullptr;
    });
  }

  // A command returns when its motion has ended, and that starts only after the reply. So do not wait for it.
  template <typename Request>
  static void send(Request request, Color::V color) {
    request.initColor().setV(color);
    request.send().ignoreResult().detach(report);
  }

  HbwRpc::Client commands;
  HbwModel::Client model;
  bool wrongColor;
};

int main(int argc, char* argv[]) {
  bool wrongColor = argc == 4 && kj::StringPtr(argv[3]) == "--wrong-color";
  if (argc != 3 && !wrongColor) {
    std::cerr << "usage: controller CONTROLLER_ADDRESS COMMANDS_ADDRESS [--wrong-color]\n";
    return 2;
  }
  try {
    auto io = kj::setupAsyncIo();
    auto& network = io.provider->getNetwork();
    // An earlier run leaves its socket file behind.
    if (kj::StringPtr(argv[1]).startsWith("unix:")) unlink(argv[1] + std::strlen("unix:"));
    auto listener = network.parseAddress(argv[1]).wait(io.waitScope)->listen();
    auto commandsAddress = network.parseAddress(argv[2]).wait(io.waitScope);
    // The attestor dials anew after each reset and each restart.
    for (;;) {
      auto inbound = listener->accept().wait(io.waitScope);
      auto outbound = commandsAddress->connect().wait(io.waitScope);
      capnp::TwoPartyClient attestor(*outbound);
      auto controller = kj::heap<Controller>(attestor.bootstrap(), wrongColor);
      capnp::TwoPartyClient server(*inbound, kj::mv(controller), capnp::rpc::twoparty::Side::SERVER);
      server.onDisconnect().wait(io.waitScope);
    }
  } catch (const kj::Exception& error) {
    report(error);
    return 1;
  }
}
