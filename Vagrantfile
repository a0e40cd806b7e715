# miniorbit in a VM or a container, with no box registry. docs/install.md has the commands.
# The checkout is /vagrant, so results appear beside it.
#   MINIORBIT_BOX, MINIORBIT_BOX_URL   another box, and where to fetch it
#   MINIORBIT_CPUS, MINIORBIT_MEMORY   the VM's size; memory in MB
#   MINIORBIT_BASE                     for Docker: another base image
cpus = Integer(ENV.fetch("MINIORBIT_CPUS", 2))
memory = Integer(ENV.fetch("MINIORBIT_MEMORY", 4096))
venv = "/opt/miniorbit" # shared folders are slow, and some cannot hold an environment's links
live_address = "0.0.0.0:8642" # in the guest; the host forwards only its own loopback to it
own_box = File.expand_path(".vagrant/miniorbit.box", __dir__)
ubuntu_box = "https://cloud-images.ubuntu.com/jammy/current/jammy-server-cloudimg-amd64-vagrant.box"
box_is_given = ENV.key?("MINIORBIT_BOX") || ENV.key?("MINIORBIT_BOX_URL")

# What both kinds of VM need. A container gets its software from the Dockerfile.
set_up_vm = lambda do |vm, override, box, url|
  vm.cpus = cpus
  vm.memory = memory
  override.vm.box = ENV.fetch("MINIORBIT_BOX", box_is_given ? "miniorbit-custom" : box)
  override.vm.box_url = box_is_given ? ENV["MINIORBIT_BOX_URL"] : url
  override.vm.provision "shell", privileged: false, inline: <<~SHELL
    set -e
    sudo install -d -o "$USER" #{venv} #{venv}-ryu
    [ -w /vagrant ] && as= || as=sudo # the checkout may belong to another user
    $as env MINIORBIT_VENV=#{venv} bash /vagrant/scripts/setup.sh
    sudo ln -sf #{venv}/bin/miniorbit /usr/local/bin/miniorbit
    echo 'export MINIORBIT_VENV=#{venv} MINIORBIT_LIVE_ADDRESS=#{live_address}; cd /vagrant' |
      sudo tee /etc/profile.d/miniorbit.sh >/dev/null
    echo 'Defaults env_keep += "MINIORBIT_LIVE_ADDRESS"' | sudo tee /etc/sudoers.d/miniorbit >/dev/null
  SHELL
end

Vagrant.configure("2") do |config|
  config.vm.box_check_update = false
  config.vm.network "forwarded_port", guest: 8642, host: 8642, host_ip: "127.0.0.1", auto_correct: true

  config.vm.provider "virtualbox" do |vm, override|
    set_up_vm.call(vm, override, "miniorbit-ubuntu-22.04", ubuntu_box)
    override.vm.hostname = "miniorbit"
  end

  config.vm.provider "libvirt" do |vm, override|
    set_up_vm.call(vm, override, "miniorbit-debian", "file://#{own_box}")
    override.trigger.before :up do |trigger|
      trigger.ruby do |_, machine|
        unless box_is_given || machine.box || File.exist?(own_box)
          abort "There is no box yet. Build it with scripts/make_box.sh, which takes a few minutes."
        end
      end
    end
    # The default, rsync, would not bring results back. virtiofs needs the VM's memory to be shared.
    override.vm.synced_folder ".", "/vagrant", type: "virtiofs"
    vm.memorybacking :source, type: "memfd"
    vm.memorybacking :access, mode: "shared"
    vm.graphics_type = "none"
    unless File.exist?("/dev/kvm") && File.read("/proc/cpuinfo").match?(/\b(vmx|svm)\b/)
      vm.driver = "qemu" # the processor is then emulated, so runs need --slowdown
      vm.cpu_mode = "custom"
      vm.cpu_model = "Nehalem"
      override.vm.boot_timeout = 900
    end
  end

  config.vm.provider "docker" do |container|
    container.build_dir = "."
    container.build_args = ["--build-arg", "BASE=#{ENV['MINIORBIT_BASE']}"] if ENV["MINIORBIT_BASE"]
    container.create_args = ["--privileged"] # the emulator makes network namespaces
    container.create_args += ["--cpus", cpus.to_s] if ENV["MINIORBIT_CPUS"]
    container.create_args += ["--memory", "#{memory}m"] if ENV["MINIORBIT_MEMORY"]
    container.env = { "SUDO_UID" => Process.uid.to_s } # results then belong to you, not to root
    container.cmd = ["sleep", "infinity"]
  end
end
